"""Manifolds that run through their own geoopt methods."""
