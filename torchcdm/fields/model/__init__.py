"""A private copy of the user's callable, behind one calling convention."""

from torchcdm.fields.model.model import Model

__all__ = ["Model"]
