name: mri-kfcs
display_name: MRI KF-CS
contributions:
  commands:
    - id: mri-kfcs.read
      title: Open MRI k-space or cine images
      python_name: mri_kfcs.viewer.plugin:get_reader
    - id: mri-kfcs.write
      title: Save a cine
      python_name: mri_kfcs.viewer.plugin:write_layer
    - id: mri-kfcs.sample_scan
      title: Beating-heart phantom, undersampled k-space
      python_name: mri_kfcs.viewer.plugin:sample_scan
    - id: mri-kfcs.sample_images
      title: Beating-heart phantom, true images
      python_name: mri_kfcs.viewer.plugin:sample_images
    - id: mri-kfcs.reconstruct
      title: Reconstruct
      python_name: mri_kfcs.viewer.controls.widget:ReconstructWidget
    - id: mri-kfcs.m_mode
      title: M-mode
      python_name: mri_kfcs.viewer.controls.measuring:MeasureWidget
  readers:
    - command: mri-kfcs.read
      filename_patterns:
        ["*.h5", "*.hdf5", "*.mrd", "*.dat", "*.mat", "*.cfl", "*.hdr", "*.npz", "*.npy", "*.nii", "*.nii.gz", "*.dcm",
         "*.list", "*.data", "fid", "rawdata.job0"]
      accepts_directories: true
  writers:
    - command: mri-kfcs.write
      layer_types: [image]
      filename_extensions: [".nii.gz", ".nii", ".cfl", ".npy", ".gif", ".dcm"]
  sample_data:
    - command: mri-kfcs.sample_scan
      key: phantom
      display_name: Beating-heart phantom (k-space)
    - command: mri-kfcs.sample_images
      key: phantom-images
      display_name: Beating-heart phantom (true images)
  widgets:
    - command: mri-kfcs.reconstruct
      display_name: Reconstruct
    - command: mri-kfcs.m_mode
      display_name: M-mode
