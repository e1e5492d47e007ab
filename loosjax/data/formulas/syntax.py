"""From the text of a formula to checked expressions and terms."""

import ast
import dataclasses
import math
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import formulaic
import numpy as np
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from jaxtyping import Float

from loosjax.data.files import limits
from loosjax.data.formulas import expressions, sizes, special
from loosjax.data.formulas.special import Special
from loosjax.data.meaning.labels import Role
from loosjax.errors import InputError

_EXAMPLE = (
    'Write it as "response ~ covariate + covariate", or "response ~ 1", with '
    "backticks round a name such as `sea level`."
)
_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]+)` | "(?P<text>[^"]*)" | '(?P<text2>[^']*)'
    | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) | %in%
    | (?P<name>[^\W\d][\w.]*)(?P<after>\s*(?:\(|=(?!=)))?""",
    re.VERBOSE,
)
_CONSTANTS = {"pi": math.pi, "True": True, "TRUE": True, "False": False, "FALSE": False}


@dataclasses.dataclass(frozen=True)
class Formula:
    """A formula that uses only variables, arithmetic and `FUNCTIONS`.

    >>> Formula.parse("log(rain) ~ I(`sea level`^2) + C(year)").predictors
    {'sea level': 'number', 'year': 'label'}
    """

    text: str
    left: ast.expr
    factors: tuple[ast.expr, ...]
    """The distinct expressions on the right."""
    terms: tuple[tuple[int, ...], ...]
    """Products of factors, by position. The empty product is the intercept."""
    responses: tuple[str, ...]
    """The variables on the left."""
    predictors: Mapping[str, Role]
    """The variables on the right, each of them a "number", a "label" or "either"."""
    offsets: tuple[Special, ...] = ()
    effects: tuple[Special, ...] = ()
    """The groups, the smooths, and the slopes that vary."""

    @staticmethod
    def parse(text: object) -> "Formula":
        """The formula that this text spells. The text is checked, and never run."""
        if not isinstance(text, str):
            raise InputError(f"The formula must be a string. {_EXAMPLE}")
        limits.require(
            len(text), limits.FORMULA_LENGTH, "characters in the formula", "Shorten it."
        )
        try:
            return _parse(text)
        except InputError:
            raise
        except (MemoryError, RecursionError):  # a parser's stack is full
            cause = f"it is nested deeper than the limit, {limits.FORMULA_DEPTH} levels"
        except (FormulaicError, SyntaxError, TypeError, ValueError):
            # The parsers' own words would show the stand-ins for the user's names.
            # formulaic's TypeError is for terms that are nested in none at all.
            cause = "check brackets and signs"
        raise InputError(f"Cannot read the formula {text[:500]!r}: {cause}. {_EXAMPLE}")

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables of both sides, each named once."""
        return tuple(dict.fromkeys((*self.responses, *self.predictors)))

    @property
    def optional(self) -> set[str]:
        """The variables that only offsets and groups use, which new data may lack."""
        spare = [*self.offsets, *(e for e in self.effects if not e.has_slope)]
        needed = {name for node in self.factors for name, _ in expressions.uses(node)}
        return {name for term in spare for name, _ in term.uses} - needed

    def name_of(self, term: Special) -> str:
        """Such as "vessel" or "s(depth)"."""
        return term.name(self.spell(term.node))

    @property
    def is_plain(self) -> bool:
        """Whether the response is a variable as it stands, and so keeps its units."""
        return isinstance(self.left, ast.Name)

    def spell(self, node: ast.expr) -> str:
        """An expression's name in the output."""
        name = ast.unparse(node).replace(repr(math.pi), "pi")
        return name.replace(" ** ", "^") if "^" in self.text else name

    def response(
        self, columns: Mapping[str, np.ndarray]
    ) -> Float[np.ndarray, " values"]:
        """The left side, from flat arrays of its variables."""
        with np.errstate(all="ignore"):
            values = np.asarray(expressions.evaluate(self.left, columns, {}))
        lost = ~np.isfinite(values)
        for name in self.responses:
            lost &= ~np.isnan(columns[name])
        if lost.any():
            where = (f"{n} = {columns[n][lost.argmax()]:g}" for n in self.responses)
            remedy = "Choose a transform that is defined for all of them"
            raise InputError(
                f"The response {self.spell(self.left)} is not finite for some observed "
                f"values, such as {', '.join(where)}. "
                f"{'Set them to NaN' if self.is_plain else remedy}."
            )
        return values


def _parse(text: str) -> Formula:
    masked, stand_ins = _mask(text)
    if masked.count("~") != 1 or not all(map(str.strip, masked.split("~"))):
        raise InputError(f"The formula needs one response and one '~'. {_EXAMPLE}")
    sizes.require_shallow_text(masked)
    before, after = masked.split("~")
    # As in R, the left side is arithmetic: y - x is a difference, not a list of terms.
    left = _expression(before, stand_ins)
    responses = tuple(dict(expressions.uses(left, "number")))
    if not responses or expressions.learns(left):
        raise InputError(
            "The response must be a variable, or arithmetic on variables such as "
            f"log(rain + 1). {_EXAMPLE}"
        )
    after = special.with_groups_as_calls(after)
    sizes.require_few_terms(DefaultFormulaParser().get_ast(after))
    parsed: Any = formulaic.Formula.from_spec(f"y ~ {after}", ordering="none")
    if not isinstance(parsed.rhs, formulaic.SimpleFormula):
        raise expressions.refusal(text)
    limits.require(len(parsed.rhs), limits.COVARIATES, "terms", sizes.FEWER_TERMS)
    terms = [[f.expr for f in term.factors if f.expr != "1"] for term in parsed.rhs]
    codes = list(dict.fromkeys(code for term in terms for code in term))
    nodes = {code: _expression(code, stand_ins) for code in codes}
    terms, specials = _set_apart(terms, nodes)
    codes = list(dict.fromkeys(code for term in terms for code in term))
    factors = tuple(nodes[code] for code in codes)
    predictors: dict[str, Role] = {}
    users = [(factor, list(expressions.uses(factor))) for factor in factors]
    for factor, used in (*users, *((term.node, term.uses) for term in specials)):
        if not used:
            raise InputError(
                f"The term {ast.unparse(factor)} names no variable. Put arithmetic "
                "inside I(), as in I(height / 1000)."
            )
        for name, role in used:
            # A variable that is used in two roles is read in the one listed first.
            roles: list[Role] = [role, predictors.get(name, role)]
            predictors[name] = min(roles, key=("number", "either", "label").index)
    products = tuple(tuple(map(codes.index, term)) for term in terms)
    offsets = tuple(term for term in specials if term.kind == "offset")
    effects = tuple(term for term in specials if term.kind != "offset")
    return Formula(
        text, left, factors, products, responses, predictors, offsets, effects
    )


def _set_apart(
    terms: list[list[str]], nodes: dict[str, ast.expr]
) -> tuple[list[list[str]], list[Special]]:
    """The covariates' terms, and the special ones, whose slopes join `nodes`."""
    plain, specials = [], []
    for term in terms:
        found = [own for code in term if (own := Special.of(nodes[code]))]
        if found and len(term) > 1:
            raise InputError(
                "An offset, a random effect, a smooth or a varying slope cannot be "
                "part of an interaction. Add it as a term of its own."
            )
        specials += found
        if found and found[0].has_slope:
            same = (
                k
                for k, node in nodes.items()
                if ast.dump(node) == ast.dump(found[0].node)
            )
            term = [next(same, ast.dump(found[0].node))]
            nodes[term[0]] = found[0].node
        if (not found or found[0].has_slope) and term not in plain:
            plain.append(term)
    if len({(term.kind, ast.dump(term.node)) for term in specials}) < len(specials):
        raise InputError("A smooth is in the formula twice. Keep one.")
    return plain, specials


def _mask(text: str) -> tuple[str, dict[str, ast.expr]]:
    """Give names and strings plain stand-ins, so `yield` or CNTY.ID can be parsed."""
    # A key says whether it is a variable's name, and gives that name or the constant.
    keys: dict[tuple[bool, str | float], str] = {}

    def replace(match: re.Match[str]) -> str:
        name = match["name"]
        string = match["text"] or match["text2"]
        if match["after"]:
            name = name.removeprefix("np.").removeprefix("as.")
            if "(" in match["after"] and name not in (
                *expressions.FUNCTIONS,
                *special.CALLS,
            ):
                raise expressions.refusal(name)
            return name + match["after"].strip()
        if name in _CONSTANTS or string:
            key = (False, string or _CONSTANTS[name])
        elif name or match["quoted"]:
            key = (True, name or match["quoted"])
        else:
            return match[0]
        return f" {keys.setdefault(key, f'v{len(keys)}')} "

    masked = _TOKEN.sub(replace, unicodedata.normalize("NFC", text))
    if stray := re.search(r"""[`'"#\\\[\]]""", masked):
        raise expressions.refusal(stray[0])
    # Python's ^, & and | bind in another order than R's, so swap them before parsing.
    for theirs, ours in (("^", "**"), ("&", " and "), ("|", " or "), ("\u2212", "-")):
        masked = masked.replace(theirs, ours)
    stand_ins: dict[str, ast.expr] = {
        stand_in: ast.Name(str(value), ast.Load()) if is_name else ast.Constant(value)
        for (is_name, value), stand_in in keys.items()
    }
    return " ".join(masked.split()), stand_ins


def _expression(code: str, stand_ins: Mapping[str, ast.expr]) -> ast.expr:
    class Restore(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            return stand_ins.get(node.id, node)

    tree = ast.parse(code.strip(), mode="eval").body
    sizes.require_shallow_tree(tree)
    return Restore().visit(tree)
