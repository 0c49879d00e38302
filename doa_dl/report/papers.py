"""The papers whose methods are here."""

from doa_dl.settings.method import Method

# By the extractor that computes each paper's features.
_PAPERS = {
    "hybrid": "The 46 features and SDAE-LSTM follow Ronglin Li, Qiang Wu, Ju Liu, Qi Wu, Chao Li and Qibin Zhao "
    "(2020), “Monitoring Depth of Anesthesia Based on Hybrid Features and Recurrent Neural Network”, Frontiers in "
    "Neuroscience 14, doi:10.3389/fnins.2020.00026.",
    "bis_parameters": "The method follows Yue Gu, Zhenhu Liang and Satoshi Hagihira (2019), “Use of Multiple EEG "
    "Features and Artificial Neural Network to Monitor the Depth of Anesthesia”, MDPI, 31 May 2019.",
    "band_entropies": "The method follows Jee Sook Ra, Tianning Li and Yan Li (2020), “Depth of Anaesthesia Assessment "
    "Based on Spectral Entropy”, preprint of 9 December 2020, doi:10.21203/rs.3.rs-118634/v1.",
    "autoregression": "The method follows Fu G. Zhu, Xiao G. Luo, Chang J. Hou, Dan Q. Huo and Peng Dang, “Monitoring "
    "the depth of anesthesia using Autoregressive model and Sample entropy”, Chongqing University.",
}
_PAPERS["raw_eeg"] = _PAPERS["bis_parameters"]


def citations(method: Method) -> list[str]:
    """Those that a run of this method builds on."""
    used, model = [name for kind, name in method.parts if kind == "extractor"], method.model_name
    used = [] if model == "constant" else used + ["hybrid"] * (model == "sdae_lstm")
    return list(dict.fromkeys(_PAPERS[name] for name in used if name in _PAPERS))
