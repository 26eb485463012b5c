"""An X-ray beamline or an optical bench: any probe, any positions, the far field or the near."""
