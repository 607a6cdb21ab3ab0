"""The product of all parameters' manifolds. Only this package knows geoopt's quirks."""
