"""The files that `nashmesh split` writes for a deployment. It starts nothing itself.

`bundle` decides what goes into which folder. It takes Compose files from `compose`, the broker's
configuration from `mosquitto`, certificates and passwords from `credentials`, and scripts and
systemd units from templates/. A node installs nashmesh from a wheel in its own folder, with the
libraries that `requirements` names.
"""
