"""The photographs that come with scikit-image, in a folder for each part."""

from pathlib import Path

from .packages import PHOTOGRAPHS

# Each part has both everyday scenes and a texture or a scientific image.
PARTS = {
    "tuning": ["astronaut.png", "gravel.png", "rocket.jpg"],
    "development": ["coffee.png", "hubble_deep_field.jpg", "moon.png"],
    "judging": ["brick.png", "camera.png", "chelsea.png", "ihc.png"],
    "spare": ["coins.png", "grass.png", "motorcycle_left.png", "retina.jpg"],
}


def build(folder: Path, _scratch: Path) -> None:
    for part, files in PARTS.items():
        (folder / part).mkdir()
        for file in files:
            PHOTOGRAPHS.unpack(f"skimage/data/{file}", folder / part / file)
