"""Writes small OME-TIFF sets as the specification describes them."""

import itertools

import numpy as np
import tifffile

OME = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{}">{}</OME>'  # noqa: E501


def write_set(folder, shape, split, metadata="each", compression=None, name="run"):
    """Write images of `shape` (p, t, c, z) with a file for each index on the axes in `split`.

    `metadata` is in "each" file, in the "first" or in a "companion". Returns the pixels.
    """
    folder.mkdir(parents=True, exist_ok=True)
    levels = 100 * (1 + np.arange(np.prod(shape))).reshape(*shape, 1, 1)
    data = (levels + np.random.default_rng(0).integers(0, 9, (*shape, 16, 16))).astype("u2")
    files, images = {}, ""
    for p in range(shape[0]):
        body = "".join(
            f'<Channel ID="Channel:{p}:{c}" Name="dye{c}" EmissionWavelength="{500 + 50 * c}"/>'
            for c in range(shape[2])
        )
        for t, c, z in itertools.product(*map(range, shape[1:])):
            place = dict(zip("ptcz", (p, t, c, z), strict=True))
            file = name + "".join(f"_{axis}{place[axis]}" for axis in split) + ".ome.tif"
            pages = files.setdefault(file, [])
            body += (
                f'<TiffData IFD="{len(pages)}" FirstT="{t}" FirstC="{c}" FirstZ="{z}">'
                f'<UUID FileName="{file}">urn:{folder.name}:{file}</UUID></TiffData>'
            )
            pages.append(data[p, t, c, z])
        images += (
            f'<Image ID="Image:{p}" Name="Pos{p}"><Pixels DimensionOrder="XYZCT" Type="uint16" '
            f'SizeX="16" SizeY="16" SizeT="{shape[1]}" SizeC="{shape[2]}" SizeZ="{shape[3]}" '
            f'PhysicalSizeX="{p + 1}" PhysicalSizeY="{p + 1}">{body}</Pixels></Image>'
        )
    master = f"{name}.companion.ome" if metadata == "companion" else next(iter(files))
    link = f'<BinaryOnly MetadataFile="{master}" UUID="urn:{folder.name}:{master}"/>'
    if metadata == "companion":
        (folder / master).write_text(OME.format(f"urn:{folder.name}:{master}", images))
    for file, pages in files.items():
        xml = OME.format(
            f"urn:{folder.name}:{file}", images if metadata == "each" or file == master else link
        )
        options = {"photometric": "minisblack", "metadata": None, "compression": compression}
        tifffile.imwrite(folder / file, np.array(pages), description=xml, **options)
    return data
