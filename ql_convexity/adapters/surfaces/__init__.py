"""Smile surfaces: a whole law, with a tail, for the swap rate of any expiry and tenor."""
