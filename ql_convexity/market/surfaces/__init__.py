"""Smile surfaces: a whole distribution, with a tail, for the swap rate of any expiry and tenor."""
