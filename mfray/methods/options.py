"""The methods as a study names them."""

from mfray.methods.chance.options import Chance
from mfray.methods.mads.options import Mads
from mfray.methods.nomad.options import Nomad
from mfray.methods.search.options import Auto
from mfray.methods.sweep.options import Sweep
from mfray.methods.trust_region.options import TrustRegion

MethodOptions = Auto | Mads | Nomad | Chance | TrustRegion | Sweep
METHODS: dict[str, type[MethodOptions]] = {
    "auto": Auto,
    "mads": Mads,
    "nomad": Nomad,
    "chance": Chance,
    "trust-region": TrustRegion,
    "sweep": Sweep,
}
