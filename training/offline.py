"""The user's ban on every use of the network."""

import os


def offline() -> bool:
    return os.environ.get("SRDC_OFFLINE", "").lower() not in ("", "0", "false", "no")
