"""The works that the methods may cite."""

_WORKS = {
    "Besbeas et al. 2002": (
        "Besbeas, P., S. N. Freeman, B. J. T. Morgan and E. A. Catchpole. 2002. Integrating "
        "mark-recapture-recovery and census data to estimate animal abundance and demographic "
        "parameters. Biometrics 58:540-547."
    ),
    "Brownie et al. 1993": (
        "Brownie, C., J. E. Hines, J. D. Nichols, K. H. Pollock and J. B. Hestbeck. 1993. "
        "Capture-recapture studies for multiple strata including non-Markovian transitions. "
        "Biometrics 49:1173-1187."
    ),
    "Burnham 1993": (
        "Burnham, K. P. 1993. A theory for combined analysis of ring recovery and recapture data. "
        "Pages 199-213 in J.-D. Lebreton and P. M. North, editors. Marked individuals in the study "
        "of bird population. Birkhäuser, Basel."
    ),
    "Burnham and Anderson 2002": (
        "Burnham, K. P. and D. R. Anderson. 2002. Model selection and multimodel inference: a "
        "practical information-theoretic approach. Second edition. Springer, New York."
    ),
    "Burnham and Anderson 2004": (
        "Burnham, K. P. and D. R. Anderson. 2004. Multimodel inference: understanding AIC and BIC "
        "in model selection. Sociological Methods and Research 33:261-304."
    ),
    "Caswell 2001": (
        "Caswell, H. 2001. Matrix population models: construction, analysis, and interpretation. "
        "Second edition. Sinauer, Sunderland, Massachusetts."
    ),
    "Koons et al. 2016": (
        "Koons, D. N., D. T. Iles, M. Schaub and H. Caswell. 2016. A life-history perspective on "
        "the demographic drivers of structured population dynamics in changing environments. "
        "Ecology Letters 19:1023-1031."
    ),
    "Lebreton et al. 1992": (
        "Lebreton, J.-D., K. P. Burnham, J. Clobert and D. R. Anderson. 1992. Modeling survival "
        "and testing biological hypotheses using marked animals: a unified approach with case "
        "studies. Ecological Monographs 62:67-118."
    ),
    "Monson et al. 2011": (
        "Monson, D. H., D. F. Doak, B. E. Ballachey and J. L. Bodkin. 2011. Could residual oil "
        'from the Exxon Valdez spill create a long-term population "sink" for sea otters in '
        "Alaska? Ecological Applications 21:2917-2932."
    ),
    "Neal 2011": (
        "Neal, R. M. 2011. MCMC using Hamiltonian dynamics. Pages 113-162 in S. Brooks, A. Gelman, "
        "G. L. Jones and X.-L. Meng, editors. Handbook of Markov chain Monte Carlo. Chapman and "
        "Hall/CRC, Boca Raton."
    ),
    "Seber 1970": (
        "Seber, G. A. F. 1970. Estimating time-specific survival and reporting rates for adult "
        "birds from band returns. Biometrika 57:313-318."
    ),
    "Tinker et al. 2006": (
        "Tinker, M. T., D. F. Doak, J. A. Estes, B. B. Hatfield, M. M. Staedler and J. L. Bodkin. "
        "2006. Incorporating diverse data and realistic complexity into demographic estimation "
        "procedures for sea otters. Ecological Applications 16:2293-2312."
    ),
    "Turek and Fletcher 2012": (
        "Turek, D. and D. Fletcher. 2012. Model-averaged Wald confidence intervals. Computational "
        "Statistics and Data Analysis 56:2809-2815."
    ),
    "Vehtari et al. 2021": (
        "Vehtari, A., A. Gelman, D. Simpson, B. Carpenter and P.-C. Bürkner. 2021. "
        "Rank-normalization, folding, and localization: an improved R-hat for assessing "
        "convergence of MCMC. Bayesian Analysis 16:667-718."
    ),
}


def cited_in(text: str) -> list[str]:
    """Whether a citation is written as "Neal (2011)" or as "(Neal 2011)"."""
    return [work for citation, work in _WORKS.items() if citation in text.replace("(", "")]
