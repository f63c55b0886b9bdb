"""Parts that connect a live node to a home's equipment: chargers over OCPP, and Home Assistant.

Each listens to the `LiveService` and gives it inputs, and decides nothing about power. An agent
imports one only when a flag asks for it.
"""
