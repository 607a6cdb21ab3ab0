"""Adam in the eigenbases of each tensor's Kronecker factors."""

from .adam import RiemannianSOAP as RiemannianSOAP
