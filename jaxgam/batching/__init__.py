"""Running many fits as chunks of one compiled program, on one device or many."""
