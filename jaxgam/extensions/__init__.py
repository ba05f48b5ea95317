"""Models that run the one loop many times: ACE, AVAS, indices and local likelihood."""
