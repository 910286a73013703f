"""The mathematics, as small pure functions. Equation numbers are those of the SRDC paper."""
