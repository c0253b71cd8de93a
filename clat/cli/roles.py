"""Each role is imported only when it is played, so that a home gateway pays for no other."""

from importlib import import_module

from clat.config.schema import Config
from clat.plan.role import Role

_ROLES = {
    "clat": ("clat.plan.gateway", "Gateway"),
    "siit": ("clat.plan.siit", "Siit"),
    "gw66": ("clat.plan.gw66", "Gw66"),
    "yada": ("clat.yada.role", "Yada"),
}


def role_of(config: Config) -> Role:
    module, name = _ROLES[config.role]
    role: Role = getattr(import_module(module), name)()
    return role
