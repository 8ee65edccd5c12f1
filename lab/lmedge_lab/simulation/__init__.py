"""A seeded discrete-event simulation of a cluster, routed by the product's own policies and predictors."""
