"""All parameters as one point of a product manifold, held in one flat vector."""
