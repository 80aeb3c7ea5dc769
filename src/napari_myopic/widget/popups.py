"""napari's pop-up messages, with users' names kept as text."""

from napari.utils import notifications


def plain(message: str) -> str:
    """A pop-up would render a tag in a layer's name; a word joiner breaks it unseen."""
    return message.replace("<", "<\u2060")


def inform(message: str) -> None:
    notifications.show_info(plain(message))


def warn(message: str) -> None:
    notifications.show_warning(plain(message))


def complain(message: str) -> None:
    notifications.show_error(plain(message))
