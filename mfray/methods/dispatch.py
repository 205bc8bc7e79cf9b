"""From a study's options to the method and the policy that they name."""

from functools import partial

from mfray.interruption import hierarchical
from mfray.interruption.adaptive import AdaptivePolicy
from mfray.interruption.controller import Controller
from mfray.interruption.options import Adaptive, Hierarchical, PolicyOptions
from mfray.interruption.policy import Policy
from mfray.interruption.prior_validation import validate_prior_results
from mfray.methods.chance.options import Chance
from mfray.methods.mads.options import Mads
from mfray.methods.nomad.options import Nomad
from mfray.methods.options import MethodOptions
from mfray.methods.search.options import Auto
from mfray.methods.search.rules import Rules
from mfray.methods.sweep.options import Sweep
from mfray.methods.trust_region.options import TrustRegion


def prepare_policy(options: PolicyOptions, controller: Controller) -> Policy:
    """The policy, after the evaluations that it needs first: a warm start's checks, or a pilot."""
    if isinstance(options, Adaptive):
        return AdaptivePolicy(options, controller)
    if isinstance(options, Hierarchical):
        return hierarchical.prepare(options, controller)
    validate_prior_results(controller)
    return controller.policy


def _search(options: Auto | Mads, controller: Controller) -> str:
    """Both run the same loop. The problem says which descents it consists of."""
    from mfray.methods.run_loop import run

    problem, conclude = controller.problem, controller.evaluator.metadata.conclude
    rules = options.rules if isinstance(options, Auto) else Rules()
    behind = Mads(search="quadratic" if rules.mads_searches else "none", restart=options.restart)
    given = behind, rules
    if isinstance(options, Auto) and problem.is_noisy:
        from mfray.methods.search.noisy.descents import NoisyDescents

        conclude("choice", "the search on models of the means, since it is noisy.")
        return run(controller, given, partial(NoisyDescents.begin, controller, *given))
    if problem.has_front:
        from mfray.methods.search.front.cases import FrontCases
        from mfray.methods.search.front.descents import FrontDescents

        if isinstance(options, Auto):
            conclude("choice", "the search for a front on models, with polls behind it.")
        begin = partial(FrontDescents.begin, controller, options, rules)
        return run(controller, [options, rules], begin, FrontCases)
    if isinstance(options, Mads):
        from mfray.methods.mads.restarts import MadsDescents

        return run(controller, [options], partial(MadsDescents.begin, controller, options))
    from mfray.methods.search.descents import PenaltyDescents

    conclude("choice", "the model-based search, with MADS behind it.")
    return run(controller, given, partial(PenaltyDescents.begin, controller, *given))


def run_method(options: MethodOptions, controller: Controller) -> str:
    """Run a method until it converges, and return its message, or until `RunEnded` is raised.

    Each is imported only when it is used, since some load much of SciPy.
    """
    metadata = controller.evaluator.metadata
    state = metadata.state("method")
    match options:
        case Auto() if controller.problem.uncertain:
            metadata.conclude("choice", "chance, because the study has uncertain inputs.")
            return run_method(Chance(), controller)
        case Auto() | Mads():
            return _search(options, controller)
        case Sweep():
            from mfray.methods.sweep.loop import sweep

            sweep(options, controller)
        case Nomad():
            from mfray.methods.nomad.search import NomadSearch

            return NomadSearch(options, controller, state).run()
        case Chance():
            from mfray.methods.chance.loop import ChanceRun

            ChanceRun(options, controller, state).run()
        case TrustRegion() if controller.space.dimension:
            from mfray.methods.trust_region.loop import TrustRegionRun

            return TrustRegionRun(options, controller, state).run()
    return run_method(Mads(), controller)  # which reports the one point that there is
