"""Fields that integrate a velocity (Sauser & Billard 2007)."""
