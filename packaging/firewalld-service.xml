<?xml version="1.0" encoding="utf-8"?>
<service>
  <short>meshd</short>
  <description>The transport of the meshd mesh VPN, its chat and its devices.</description>
  <port protocol="udp" port="6373-6377"/>
</service>
