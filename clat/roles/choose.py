"""A role is imported only when it is played, so that a home gateway pays for no other."""

from importlib import import_module

from clat.config.schema import Config
from clat.model.names import RoleName, TranslatorRole
from clat.roles.base import BaseRole
from clat.roles.config import OtherRole

_ROLES: dict[RoleName, tuple[str, str]] = {
    TranslatorRole.CLAT: ("clat.roles.gateway", "Gateway"),
    TranslatorRole.SIIT: ("clat.roles.siit", "Siit"),
    OtherRole.GW66: ("clat.roles.gw66", "Gw66"),
    OtherRole.YADA: ("clat.roles.yada.role", "Yada"),
}


def role_of(config: Config) -> BaseRole:
    module, name = _ROLES[config.role]
    role: BaseRole = getattr(import_module(module), name)()
    return role
