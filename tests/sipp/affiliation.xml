<?xml version="1.0" encoding="UTF-8"?>
<!-- A radio that signs in, affiliates, checks the result and signs out. See README.md. -->
<scenario name="MCPTT affiliation">
  <!-- Sign in. Later requests answer the same challenge unasked, as UDP needs. -->
  <send retrans="500">
    <![CDATA[
      REGISTER sip:[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
      To: <sip:[service]@[domain]>
      Call-ID: register///[call_id]
      CSeq: 1 REGISTER
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";+sip.instance="<urn:sipp:[service]>"
      Expires: 600
      Content-Length: 0
    ]]>
  </send>
  <recv response="401" auth="true"/>
  <send retrans="500">
    <![CDATA[
      REGISTER sip:[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
      To: <sip:[service]@[domain]>
      Call-ID: register///[call_id]
      CSeq: 2 REGISTER
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";+sip.instance="<urn:sipp:[service]>"
      Expires: 600
      [authentication]
      Content-Length: 0
    ]]>
  </send>
  <recv response="200">
    <action>
      <ereg regexp="expires=[1-9]" search_in="hdr" header="Contact:" check_it="true" assign_to="seen"/>
    </action>
  </recv>

  <!-- Watch our own affiliations. -->
  <send retrans="500">
    <![CDATA[
      SUBSCRIBE sip:mcptt@[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
      To: <sip:mcptt@[domain]>
      Call-ID: subscribe///[call_id]
      CSeq: 3 SUBSCRIBE
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Event: presence
      Accept: application/pidf+xml
      Expires: 4294967295
      [authentication]
      Content-Type: application/vnd.3gpp.mcptt-info+xml
      Content-Length: [len]

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:[service]@[domain]</mcpttURI></mcptt-request-uri>
      </mcptt-Params></mcpttinfo>
    ]]>
  </send>
  <recv response="200"/>
  <recv request="NOTIFY">
    <action>
      <ereg regexp="active" search_in="hdr" header="Subscription-State:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
    ]]>
  </send>

  <!-- Affiliate. The 200 only means "received", and the NOTIFY has the result. -->
  <send retrans="500">
    <![CDATA[
      PUBLISH sip:mcptt@[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
      To: <sip:mcptt@[domain]>
      Call-ID: publish///[call_id]
      CSeq: 4 PUBLISH
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      Event: presence
      Expires: 4294967295
      [authentication]
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:[service]@[domain]</mcpttURI></mcptt-request-uri>
      </mcptt-Params></mcpttinfo>
      --part
      Content-Type: application/pidf+xml

      <presence xmlns="urn:ietf:params:xml:ns:pidf" xmlns:m="urn:3gpp:ns:mcpttPresInfo:1.0" entity="sip:[service]@[domain]">
      <tuple id="urn:uuid:5b1e0c52-7d0a-4c11-9a36-0e6f2a8d41c7"><status><m:affiliation group="sip:[group]@[domain]"/></status></tuple>
      <m:p-id>sipp-publish</m:p-id>
      </presence>
      --part--
    ]]>
  </send>
  <recv response="200">
    <action>
      <ereg regexp="[0-9A-Za-z]" search_in="hdr" header="SIP-ETag:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <recv request="NOTIFY">
    <action>
      <ereg regexp="status=.affiliated." search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="p-id.sipp-publish" search_in="body" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
    ]]>
  </send>

  <!-- Sign out, which ends the subscription. -->
  <send retrans="500">
    <![CDATA[
      REGISTER sip:[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
      To: <sip:[service]@[domain]>
      Call-ID: register///[call_id]
      CSeq: 5 REGISTER
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";+sip.instance="<urn:sipp:[service]>"
      Expires: 0
      [authentication]
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>
  <recv request="NOTIFY">
    <action>
      <ereg regexp="terminated" search_in="hdr" header="Subscription-State:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      Content-Length: 0
    ]]>
  </send>

  <Reference variables="seen"/>
</scenario>
