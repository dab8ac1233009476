"""Files in other tools' formats, written from their descriptions."""

CIF_COLUMNS = "group_PDB id label_atom_id label_alt_id label_comp_id label_asym_id label_seq_id pdbx_PDB_ins_code"
CIF_COLUMNS += " Cartn_x Cartn_y Cartn_z occupancy auth_seq_id auth_asym_id pdbx_PDB_model_num"


def cpptraj_text(kind, mean, values, vectors):
    def block(numbers):
        return "".join("".join(f"{x:11.5f}" for x in numbers[n : n + 7]) + "\n" for n in range(0, len(numbers), 7))

    modes = [
        f" ****\n{n:5d} {value:11.5f}\n{block(v)}" for n, (value, v) in enumerate(zip(values, vectors, strict=True), 1)
    ]
    return (
        f" Eigenvector file: {kind} nmodes {len(values)} width 11\n {len(mean):4d} "
        f"{len(mean):4d}\n{block(mean)}{''.join(modes)}"
    )


def cif_text(models):
    """From the ATOM records of each model. The label_ numbering differs from the author's, as in real entries."""
    rows = [
        f"ATOM {n} {line[12:16].strip()} . {line[17:20]} Z {n} ? {line[30:38]} {line[38:46]} {line[46:54]} 1.00 "
        f"{line[22:26]} {line[21]} {model}\n"
        for model, text in enumerate(models, 1)
        for n, line in enumerate(text.splitlines(), 1)
    ]
    return (
        "data_TEST\n#\nloop_\n"
        + "".join(f"_atom_site.{name}\n" for name in CIF_COLUMNS.split())
        + "".join(rows)
        + "#\n"
    )
