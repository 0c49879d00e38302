"""From end-tidal gas or a drug's doses to the effect site, and from there to an index. None of it is for dosing."""

from doa_dl.pkpd.effect_site import effect_site_concentration
from doa_dl.pkpd.emax import sigmoid_emax
from doa_dl.pkpd.infusions import propofol_effect_site, propofol_plasma, remifentanil_effect_site
from doa_dl.pkpd.population import PopulationFit, fit_population
from doa_dl.pkpd.response import ResponseFit, fit_response

__all__ = [
    "PopulationFit",
    "ResponseFit",
    "effect_site_concentration",
    "fit_population",
    "fit_response",
    "propofol_effect_site",
    "propofol_plasma",
    "remifentanil_effect_site",
    "sigmoid_emax",
]
