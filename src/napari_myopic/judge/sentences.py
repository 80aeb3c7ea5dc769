"""Findings in a biologist's words: what happened, and what to do about it."""

from collections.abc import Iterable, Sequence

from napari_myopic.findings import DO_NOT_MEASURE, WEIGHTS, Finding, label, labelled, ranked

_FILLED = (
    "They were left out, filled in from their neighbours, and show as uncertain in the std map"
)
_PLANEWISE = "The stack was restored plane by plane, because"
_SENTENCES = {
    "axes_assumed": (
        "The image does not name its axes, so it was read as a z-stack. If not, give the axes."
    ),
    "alpha_assumed": (
        "The file calls its fourth colour transparency, so that is passed through. If it is a "
        "channel, give the axes with C in place of S."
    ),
    "channels_assumed": (
        "The file calls its samples colours and transparency, as writers do by default. They were "
        "read as channels. If they are planes, give the axes."
    ),
    "z_step_assumed": (
        "The file gives no z step, which ImageJ reads as 1 µm. If that is wrong, give the step."
    ),
    "xz_section": (
        "The image is a section along z, so its rows are depths, saved as y. The optics are not "
        "used for it."
    ),
    "incomplete": '"{name}" belongs to this file or set of files, but is missing.',
    "cut_short": (
        "The file was cut short, and only the planes before the cut were read. Copy it again from "
        "its source."
    ),
    "index_missing": (
        "The pixel size and optics of this image are in Harmony's index, which was not found. Put "
        "Index.idx.xml beside the image, or give the pixel size."
    ),
    "looks_like_planes": (
        "This file looks like one of {count} planes of a stack, and a plane alone gains little. "
        'To restore them as one stack, give --stack, or tick "Files are planes".'
    ),
    "planes_dropped": (
        "The acquisition stopped early: only the {count} {names} that are complete were read, of "
        "{given} planned."
    ),
    "transmitted_light": (
        "This is transmitted light, in which objects absorb and interfere, and do not glow. The "
        "model holds only roughly, so do not measure intensities on it."
    ),
    "size_unknown": (
        "The pixel size along {axes} is unknown, so the PSF was fitted in pixels and without the "
        "optics. Give it to use them."
    ),
    "optics_unused": "The optics were not used, because the pixel size is unknown. Give it too.",
    "optics_set_aside": (
        "The image is sharper than its optics allow ({found:.0f} nm against {allowed:.0f} nm), so "
        "they were set aside. That is usual for STED, SIM and a closed pinhole; otherwise check "
        "the pixel size."
    ),
    "psf_size_assumed": (
        "The image's pixel size is unknown, so it was taken to be the PSF's. If not, give it."
    ),
    "psf_corrected": (
        "The measured PSF was corrected: {corrections}. Look at the returned PSF to check it."
    ),
    "beads_averaged": "The PSF is the mean of {count} of {found} beads. Left out: {names}.",
    "bead_removed": "The PSF was measured with the beads' diameter of {nanometres:.4g} nm removed.",
    "bead_saturated": (
        "The only bead is saturated, so the PSF is too wide and the result too sharp. Image it "
        "again with less light."
    ),
    "psf_uneven": (
        "The beads' width changes by {share:.0%} across the field, and one PSF serves all of it. "
        "Crop the beads and the image to the same part of the field."
    ),
    "psf_lopsided": (
        "The PSF is lopsided and was used as given, so objects may move by {shift} px. If "
        "positions matter, give the raw bead image, which is centred first."
    ),
    "psf_too_wide": (
        "The PSF given is {given:.1f} px wide, but points in the image are only {found:.1f} px. "
        "Check that the PSF has the image's pixel size, and comes from the same objective."
    ),
    "few_planes": (
        f"{_PLANEWISE} {{count}} planes are too few to show the blur along z. If they are "
        "channels, say so in the axes."
    ),
    "coarse_planes": (
        f"{_PLANEWISE} its z step ({{step:.3g}} µm) is far coarser than the blur. Use finer steps "
        "for 3-D."
    ),
    "unrelated_planes": (
        f"{_PLANEWISE} its planes share no detail: they are separate images, or too far apart for "
        "3-D."
    ),
    "fit_is_2d": "The fit is 2-D, so the stack was restored plane by plane.",
    "sheared": (
        "Each plane is displaced from the last by {y:.1f} px in y and {x:.1f} px in x, as in a "
        "stage scan, so a sheared PSF was fitted. The result is not deskewed."
    ),
    "empty": (
        "The image is empty (black or constant), and was left as it is. Check the channel and the "
        "exposure."
    ),
    "only_noise": (
        "The image holds nothing but noise, and was left as it is. Check the channel and the "
        "exposure."
    ),
    "already_sharp": (
        "No blur wider than a pixel or so was found: the image is already sharp, and was left as "
        "it is. To deconvolve it all the same, give {wanted}."
    ),
    "denoised_only": (
        "No blur wider than a pixel or so was found, so the image was denoised and hardly "
        "sharpened. To sharpen it all the same, give {wanted}."
    ),
    "not_white": (
        "The image seems to have been processed: denoised, deconvolved, compressed or resampled. "
        "Any PSF that was found may include that processing. Raw data restore better."
    ),
    "plainer_model": (
        "The {family} PSF that fitted best gave a poor restoration, so a plain Gaussian was used."
    ),
    "undetermined": (
        "The {axes} PSF width is not determined by this image, so the restoration may be too weak "
        "or too strong. Give {wanted}."
    ),
    "kind_unknown": (
        "This stack does not show whether the microscope was a widefield, whose haze must be "
        "undone, or a confocal. It was restored as a {taken}. Say which kind it was."
    ),
    "looks_sectioned": (
        "The microscope is said to be a widefield, but this stack shows no haze. If it has none, "
        "objects come out far too bright. Check the kind of microscope."
    ),
    "stack_assumed": (
        "Nothing names the image's axes, so it was restored as a z-stack. If its planes are time "
        "points or channels, the result is wrong. Give the axes: ZYX, TYX or CYX."
    ),
    "blur_grows": (
        "Detail is {ratio:.1f} times as long along z at one end of the stack as at the other, so "
        "the blur seems to grow with depth. Give the specimen's refractive index, and the optics."
    ),
    "depth_fitted": (
        "The PSF changes with depth, and was fitted so. The stack's {end} plane is the nearest to "
        "the coverslip, with a probability of {probability:.0%}."
    ),
    "z_stretched": (
        "The specimen's refractive index is not the immersion's, so true distances along z are "
        "{factor:.2f} times those that the z step gives. The scale was not changed."
    ),
    "index_unused": (
        "The specimen's refractive index was not used, so one PSF serves every depth. That needs "
        "{names}."
    ),
    "few_levels": (
        "The image was stored with so few grey levels that their steps hide the noise, and the PSF "
        "is only roughly known. Use the raw data, or export them with more bits."
    ),
    "planes_jitter": (
        "The planes are shifted against each other by about {shift:.1f} px, so the blur along z is "
        "fitted too narrow and the shifts are sharpened. Register the planes first."
    ),
    "at_bound": (
        "{names} came out at the edge of the interval given, and is not determined within it. "
        "Widen the interval."
    ),
    "rough_error_bar": (
        "The error bars on the PSF's width and on the noise are rough. That hardly affects the "
        "restored image."
    ),
    "poor_mixing": (
        "The search for {name} did not settle, so the PSF and its error bar may be off (R-hat "
        '{r_hat}, {samples:.0f} effective samples). Bound the PSF, or use sampler="collapsed".'
    ),
    "unconverged": (
        "The search for the PSF was stopped before it settled, so the PSF may be off. Raise "
        'max_iterations, or use sampler="collapsed".'
    ),
    "too_strong": (
        "At strength {strength:g}, noise is sharpened too: filaments can break into beads, and "
        "spots appear that are not there. Use strength 1 for measuring."
    ),
    "already_restored": (
        "This image is itself a deconvolved one, so its blur was undone twice. Use the raw data."
    ),
    "other_optics": (
        "The PSF is from other optics ({theirs}) than this image ({own}), so its blur is not this "
        "image's. Use one from the same objective and colour."
    ),
    "psf_size_partial": (
        "The PSF's pixel size along {axes} is unknown, so it was taken to be {sizes} nm. If not, "
        "give it."
    ),
    "other_channels": (
        "The fit's channels ({theirs}) are not this image's ({own}), and were paired by their "
        "order. Check that each got the right PSF."
    ),
    "not_of_the_pool": (
        "This image does not belong with the others: {reason}. It got a fit of its own, so do not "
        "compare its intensities with theirs."
    ),
    "other_noise": (
        "This image is {ratio:.2g} times as noisy as the one that was fitted, so the restoration "
        "and its std may be wrong. Fit it afresh."
    ),
    "missing": f"{{count}} pixel(s) are NaN or infinite. {_FILLED}; do not measure there.",
    "zeros": (
        "{count} pixel(s) are a border or gaps of zeros, as registration, deskewing or stitching "
        "leave. They were left out, and are still zero."
    ),
    "hot": f"{{count}} hot pixel(s) were found. {_FILLED}; if they are real, use finer pixels.",
    "saturated": (
        f"{{count}} pixel(s) are saturated. {_FILLED}; do not measure there, and lower the "
        "exposure."
    ),
    "clipped": "{count} pixel(s) are saturated. Do not measure there, and lower the exposure.",
    "blank_frames": (
        "{count} frame(s) are empty (black or constant) and were left as they are. Check the "
        "acquisition."
    ),
    "ringing": (
        "Dark rings around bright objects reach {share:.0%} of the peak, and are not real. The "
        '"sharp" result has none.'
    ),
    "points_ring": (
        "This image is mostly points, around which dark rings reach {share:.0%} of the peak. It "
        'may be worse than the data. Use the "sharp" result.'
    ),
    "poor_prediction": (
        "It predicts hidden pixels {ratio:.1f} times worse than their neighbours do. {remedy}"
    ),
    "structured_residual": (
        "Blurred again, it misses {share:.0%} of the fine structure in the data. {remedy}"
    ),
    "detail_lost": "The result lacks {share:.0%} of the fine structure in the data. {remedy}",
    "more_blurred": (
        "This image is about {ratio:.1f} times as blurred as the one that was fitted, so it is not "
        "fully sharpened. It may be out of focus, or from other optics. Fit it afresh."
    ),
    "less_blurred": (
        "This image is sharper than the one that was fitted, so too much blur was undone, and "
        "objects come out too small. Fit it afresh, or fit an image that is in focus."
    ),
    "no_signal": (
        "This image holds nothing but noise, so no structure in its result is real. Check the "
        "channel and the exposure."
    ),
    "wider_than_optics": (
        "The image's finest detail is {ratio:.1f} times as wide as its optics give, so little of "
        "its blur was undone. Check the focus, and that the pixel size is the one in the specimen "
        "and not on the camera. If the specimen has no fine detail, all is well."
    ),
    "looks_restored": (
        "The image seems to be deconvolved already: its background is black, and its dim parts "
        "have too little noise. A second deconvolution breaks it into speckle. Use the raw data."
    ),
    "resliced": (
        "Neighbouring planes share their noise, as they do when a stack has been resliced, "
        "smoothed along z or deconvolved. Restore the original planes instead."
    ),
    "one_focus": (
        "The same detail is in focus in the first plane and in the last, so this is hardly a "
        "z-stack. If the focus did not move, give the axes as a time series."
    ),
    "colour_mosaic": (
        "The image is a colour camera's raw mosaic, whose pixels alternate between colours, and "
        "was left as it is. Convert it to RGB first."
    ),
    "detector_tail": (
        "The detector carried {share:.0%} of each pixel into the next one along the scan line. "
        "That was undone first."
    ),
    "airyscan_summed": (
        "These are raw Airyscan data. The detector's {count} elements were added up, which gives a "
        "confocal image. ZEN's own Airyscan processing resolves more."
    ),
    "deconvolved_before": (
        "The file's history says that it has been deconvolved already. Use the raw image."
    ),
    "aligned": (
        "It was moved onto the first channel's grid, to undo a chromatic shift that was measured "
        "on {count} beads: {shift}. On beads that the fit did not use, {left} remained."
    ),
    "crop_not_placed": (
        "The image and the beads differ in size, so it was taken to lie in the middle of the "
        "camera. If not, the colours are up to {pixels:.1f} pixels apart. Crop the beads alike."
    ),
    "depth_not_aligned": (
        "The beads are in one plane, so the colours were not aligned along z, where they differ "
        "most. Give a stack of beads."
    ),
    "light_changed": "It holds {ratio:.2f} times the light of the data. {remedy}",
    "deep_troughs": "It dips below zero by {share:.0%} of its peak. {remedy}",
    "failed": (
        "The restoration broke down on {count} pixel(s), which were left as they are. {remedy}"
    ),
}
_REMEDY = "Check the axes and the PSF, and use raw data."
CAUSES = {
    "fit": "Most likely the reused fit does not suit this image. Fit it afresh.",
    "psf": "Most likely the PSF that was given is not this image's. Check its pixel size.",
    "optics": "Most likely the optics or the pixel size are wrong. Check them.",
    "haze": "Most likely a haze was undone that is not there. Check the kind of microscope.",
    "image": "Most likely the fitted PSF is too wide. Give the optics, or an image of a bead.",
}
_OPTICS = {"aperture": "NA", "wavelength": "wavelength", "size": "pixel size"}


def _wanted(missing: str) -> str:
    *others, last = [_OPTICS[name] for name in missing.split()] or [""]
    optics = f"the optics ({', '.join(others)} and {last})" if others else f"the {last}"
    return f"{optics} or an image of a bead" if last else "an image of a bead"


def sentence(finding: Finding) -> str:
    """Without its channel. One that was saved as text keeps that text."""
    details = dict(finding.details)
    if "text" in details:
        return str(details["text"])
    wanted = _wanted(details.get("missing", ""))
    remedy = CAUSES.get(details.get("cause", ""), _REMEDY)
    words = _SENTENCES[finding.kind].format(**details, wanted=wanted, remedy=remedy)
    if details.get("is_partial"):
        words = f"In the part examined, {words}"
    return f"Do not measure this result. {words}" if finding.weight == DO_NOT_MEASURE else words


def sentences(findings: Iterable[Finding], names: Sequence[str] = ()) -> list[str]:
    """The weightiest first. Channels with the same thing to say share a sentence, under their
    `names` if they have any."""
    labels: dict[str, list[str]] = {}
    for finding in ranked(findings):
        place = label(finding.channel, finding.time)
        if finding.channel is not None and finding.channel < len(names):
            place = f"{label(None, finding.time)} {names[finding.channel]}".strip()
        labels.setdefault(sentence(finding), []).append(place)
    return [labelled(", ".join(filter(None, each)), words) for words, each in labels.items()]


def by_weight(findings: Sequence[Finding], names: Sequence[str] = ()) -> dict[str, list[str]]:
    """The weightiest first."""
    return {w: sentences((f for f in findings if f.weight == w), names) for w in reversed(WEIGHTS)}
