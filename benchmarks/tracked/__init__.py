"""The asv suite. FASTCAPCE_PROFILE is "quick", the default, or "full"."""
