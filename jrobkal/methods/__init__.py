"""One file for each filtering method, behind the protocol in ``protocol``."""
