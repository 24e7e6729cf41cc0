"""Grid operators' caps, sheds and prices."""
