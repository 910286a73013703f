"""Writing files whole, and the text formats that several steps share: encodings and CSV."""
