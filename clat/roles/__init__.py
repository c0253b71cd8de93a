"""Each role is imported only when it is played, so that a home gateway pays for no other."""

from importlib import import_module

from clat.agent.role import Role
from clat.config.schema import Config

_ROLES = {
    "clat": ("clat.roles.gateway", "Gateway"),
    "siit": ("clat.roles.siit", "Siit"),
    "gw66": ("clat.roles.gw66", "Gw66"),
    "yada": ("clat.roles.yada.role", "Yada"),
}


def role_of(config: Config) -> Role:
    module, name = _ROLES[config.role]
    role: Role = getattr(import_module(module), name)()
    return role
