name: napari-convinv
display_name: Deconvolution and spectral reconstruction
visibility: public
categories: [Image Processing, IO, Dataset, Simulation, Visualization]
contributions:
  commands:
    - id: napari-convinv.reconstruct
      title: Deconvolve or reconstruct
      python_name: napari_convinv.widgets.dock:ReconstructDock
    - id: napari-convinv.load
      title: Load cube
      python_name: napari_convinv.widgets.load:LoadCubeWidget
    - id: napari-convinv.design
      title: Design photon sieve
      python_name: napari_convinv.widgets.design:DesignWidget
    - id: napari-convinv.inspect
      title: Inspect spectra
      python_name: napari_convinv.widgets.inspect:InspectWidget
    - id: napari-convinv.learn
      title: Learn dictionary
      python_name: napari_convinv.widgets.learn:LearnWidget
    - id: napari-convinv.solar
      title: Make the solar sample
      python_name: napari_convinv.widgets.sample_data:solar
    - id: napari-convinv.visible
      title: Make the visible-light sample
      python_name: napari_convinv.widgets.sample_data:visible
    - id: napari-convinv.drifting
      title: Make the sample of a drifting instrument
      python_name: napari_convinv.widgets.sample_data:drifting
    - id: napari-convinv.cells
      title: Make the volume sample
      python_name: napari_convinv.widgets.sample_data:cells
    - id: napari-convinv.cassi
      title: Make the sample of a coded aperture
      python_name: napari_convinv.widgets.sample_data:cassi
    - id: napari-convinv.read
      title: Read a spectral cube
      python_name: napari_convinv.widgets.reader:get_reader
    - id: napari-convinv.write
      title: Save a spectral cube
      python_name: napari_convinv.widgets.writer:write_image
  widgets:
    - {command: napari-convinv.reconstruct, display_name: Reconstruct}
    - {command: napari-convinv.load, display_name: Load cube}
    - {command: napari-convinv.design, display_name: Design photon sieve}
    - {command: napari-convinv.inspect, display_name: Inspect spectra}
    - {command: napari-convinv.learn, display_name: Learn dictionary}
  sample_data:
    - command: napari-convinv.solar
      key: solar
      display_name: Solar corona, 3 lines (synthetic)
    - command: napari-convinv.visible
      key: visible
      display_name: Visible scene, 16 bands (synthetic)
    - command: napari-convinv.drifting
      key: drifting
      display_name: Drifting instrument, 16 bands (synthetic)
    - command: napari-convinv.cells
      key: cells
      display_name: Cells, 2-channel volume (synthetic)
    - command: napari-convinv.cassi
      key: cassi
      display_name: Coded aperture (CASSI), 16 bands (synthetic)
  readers:
    - command: napari-convinv.read
      accepts_directories: true
      filename_patterns:
        ["*.hdr", "*.img", "*.dat", "*.raw", "*.bsq", "*.bil", "*.bip", "*.envi",
         "*.fits", "*.fit", "*.fts", "*.fz", "*.fits.gz", "*.mat", "*.tif", "*.tiff", "*.btf",
         "*.h5", "*.hdf5", "*.hdf", "*.he5", "*.nc", "*.nc4", "*.npy", "*.npz", "*.zarr",
         "*.hyspex", "*.hspy", "*.nxs", "*.cdf", "*.tf8"]
  writers:
    - command: napari-convinv.write
      display_name: Cube, volume or picture
      layer_types: [image]
      filename_extensions: [.tif, .tiff, .hdr, .fits, .h5, .hdf5, .nc, .mat, .npz, .npy, .zarr, .png]
  menus:
    napari/file/io_utilities:
      - command: napari-convinv.load
    napari/file/acquire:
      - command: napari-convinv.design
    napari/layers/filter:
      - command: napari-convinv.reconstruct
      - command: napari-convinv.learn
    napari/layers/measure:
      - command: napari-convinv.inspect
