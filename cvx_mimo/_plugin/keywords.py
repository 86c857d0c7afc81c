"""The keywords of ``Problem.solve`` that are not ours: CVXPY's own, and the options of a solver."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp

from cvx_mimo._plugin.errors import StructureError

WITHOUT_EFFECT = ("ignore_dpp", "canon_backend", "bibtex", "use_quad_obj", "low", "high")
"""These choose how CVXPY compiles, prints or bisects, and never change the answer."""


class Keywords(NamedTuple):
    """CVXPY's keywords that matter to ``"cgp"``, and all those that it does not know."""

    gp: bool = False
    qcp: bool = False
    nlp: bool = False
    requires_grad: bool = False
    enforce_dpp: bool = False
    solver_verbose: bool = False
    solver_options: Mapping[str, Any] = {}

    @classmethod
    def read(cls, given: Mapping[str, Any], *, has_solver: bool) -> "Keywords":
        flags = {name: bool(given[name]) for name in cls._fields[:-1] if name in given}
        options = {name: value for name, value in given.items() if name not in (*flags, *WITHOUT_EFFECT)}
        if options and not has_solver:
            raise TypeError(
                f'method="cgp" got the unknown keyword {next(iter(options))!r}; '
                "if it is an option of a solver, name that solver in solver= or fallback="
            )
        return cls(**flags, solver_options=options)

    def require_supported(self, problem: cp.Problem) -> None:
        if self.enforce_dpp and not problem.is_dpp():
            raise cp.error.DPPError("enforce_dpp=True, but the problem does not follow the DPP rules")
        if self.gp or self.nlp:
            raise StructureError(
                f'method="cgp" solves convex models, and cannot honour {"gp" if self.gp else "nlp"}=True'
            )
        if self.requires_grad:
            raise StructureError(
                'method="cgp" cannot honour requires_grad=True; '
                "each Result in solver_stats.extra_stats has the derivatives `marginal` and `gradient`"
            )

    def follows_rules(self, problem: cp.Problem) -> bool:
        """Whether CVXPY would take `problem` under these keywords."""
        return bool(problem.is_dqcp() if self.qcp else problem.is_dcp())


NO_KEYWORDS = Keywords()
