"""Physical constants, in SI."""

GRAVITY = 9.81
