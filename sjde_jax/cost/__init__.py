"""The optimal cost C_t: its draws, its estimate and offline tables of it."""
