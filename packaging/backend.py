"""The build backend: setuptools, after the eBPF program has been compiled."""

from typing import Any

from build_ebpf import compile_objects, has_clang
from setuptools import build_meta

build_sdist = build_meta.build_sdist


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    compiler = [] if has_clang() else ["ziglang>=0.13"]
    return [*build_meta.get_requires_for_build_wheel(config_settings), *compiler]


get_requires_for_build_editable = get_requires_for_build_wheel


def build_wheel(*arguments: Any, **options: Any) -> Any:
    compile_objects()
    return build_meta.build_wheel(*arguments, **options)


def build_editable(*arguments: Any, **options: Any) -> Any:
    compile_objects()
    return build_meta.build_editable(*arguments, **options)
