"""How wrong a run is, and meshes that make it less so."""
