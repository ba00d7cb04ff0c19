<?xml version="1.0" encoding="utf-8"?>
<service>
  <short>meshd</short>
  <description>The transport of the meshd mesh VPN, and its chat.</description>
  <port protocol="udp" port="6374-6377"/>
</service>
