"""The search for a small model that stays near a full one, which needs no eps."""
