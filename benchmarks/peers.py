"""What users run today, one process a job: python peers.py JOB TOPOLOGY TRAJECTORY ATOMS"""

import sys

job, topology, trajectory, atoms = sys.argv[1:]

if job == "mdanalysis":
    import MDAnalysis
    from MDAnalysis.analysis.pca import PCA

    universe = MDAnalysis.Universe(topology, trajectory)
    pca = PCA(universe, select="name CA", align=True, n_components=10).run()
    pca.transform(universe.select_atoms("name CA"), n_components=2)
else:
    import mdtraj

    system = mdtraj.load(topology).topology
    chosen = system.select("protein and name CA" if atoms == "ca" else "not (name =~ 'H.*')")
    frames = mdtraj.load(trajectory, top=system, atom_indices=chosen)
    rows = frames.superpose(frames, 0).xyz.reshape(len(frames), -1)
    if job == "scikit-learn":
        from sklearn.decomposition import PCA

        PCA(n_components=10).fit_transform(rows)
    else:
        from deeptime.decomposition import TICA

        TICA(lagtime=10, dim=10).fit_transform(rows)
