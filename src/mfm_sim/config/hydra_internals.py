"""Every use of Hydra's private API. Review this module when upgrading Hydra."""

from dataclasses import replace
from typing import Any

from hydra._internal.config_repository import ConfigRepository
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra._internal.defaults_list import create_defaults_list
from hydra.core.default_element import ResultDefault
from hydra.core.override_parser.overrides_visitor import HydraErrorListener, HydraOverrideVisitor
from hydra.core.override_parser.types import Glob, Override, ValueType
from hydra.grammar.gen import OverrideLexer, OverrideParser
from hydra.plugins.config_source import ConfigSource


def resolve_defaults_list(source: ConfigSource, config_name: str) -> list[ResultDefault]:
    """Return the flattened defaults list of `config_name`, with `source` as the only config source."""
    repository = ConfigRepository(ConfigSearchPathImpl())
    repository.sources = [source]
    return create_defaults_list(repository, config_name, [], prepend_hydra=False, skip_missing=False).defaults


def parse_with_visitor(text: str, visitor: HydraOverrideVisitor) -> Override:
    """Parse one override like Hydra's `OverridesParser`, which does not accept a custom visitor."""
    lexer_module: Any = OverrideLexer  # It re-exports ANTLR's untyped stream classes.
    lexer = lexer_module.OverrideLexer(lexer_module.InputStream(text))
    parser = OverrideParser.OverrideParser(lexer_module.CommonTokenStream(lexer))
    for recognizer in (lexer, parser):
        recognizer.removeErrorListeners()
        recognizer.addErrorListener(HydraErrorListener())
    override: Override = visitor.visit(parser.override())
    override.input_line = text
    override.validate()
    return override


def get_glob(override: Override) -> Glob | None:
    return override._value if isinstance(override._value, Glob) else None


def list_sweep_values(override: Override) -> list[Any]:
    """Return the values of a discrete sweep, each converted as a single override's value would be."""
    elements = override.sweep_iterator()
    return [replace(override, _value=element, value_type=ValueType.ELEMENT).value() for element in elements]
