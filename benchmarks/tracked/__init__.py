"""The asv suite. FASTCAPCE_PROFILE is "quick", the default, or "full".

The full profile has every case of the quick one, so that the gate finds each in the history.
"""
