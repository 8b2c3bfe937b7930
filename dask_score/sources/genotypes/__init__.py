"""Genotypes: PLINK's .bed and .pgen, and VCF Zarr. A feature is a variant's count of its effect allele."""
