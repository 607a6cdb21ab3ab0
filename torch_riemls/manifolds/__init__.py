"""Manifolds that geoopt lacks."""
