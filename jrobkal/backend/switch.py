"""The settings that turn the speed tricks off and leave plain JAX."""

import os

PLAIN = os.environ.get("JROBKAL_PLAIN", "0") not in ("", "0")
ONE_KERNEL = not PLAIN and os.environ.get("JROBKAL_ONE_KERNEL") != "0"
LANES = not PLAIN and os.environ.get("JROBKAL_LANES") != "0"
