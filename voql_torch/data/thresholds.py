"""The thresholds that all rules share, so that each of these words has one meaning."""

CLEARLY = 0.02
"""Two values, returns or achieved goals differ clearly if they are this share of their range apart."""
RARE = 0.02
"""A reward or a reading is rare while fewer than this share of the steps have one."""
MANY = 0.25
"""An assumption is given up once this share of the evidence speaks against it."""
RECENT = 100
"""Of episodes or of rewards, this many of the latest count as recent."""
