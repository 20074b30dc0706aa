<?xml version="1.0" encoding="UTF-8"?>
<!-- A radio that signs in, makes three calls that must be refused, and signs out. See README.md. -->
<scenario name="MCPTT refusals">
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

  <!-- A group that does not exist. -->
  <send retrans="500">
    <![CDATA[
      INVITE sip:mcptt@[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
      To: <sip:mcptt@[domain]>
      Call-ID: call3///[call_id]
      CSeq: 3 INVITE
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      [authentication]
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP[local_ip_type] [local_ip]
      s=-
      c=IN IP[media_ip_type] [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 96
      i=speech
      a=rtpmap:96 AMR-WB/16000
      a=rtcp-mux
      m=application [floor_port] udp MCPTT
      a=fmtp:MCPTT mc_queueing;mc_priority=5;mc_granted;mc_implicit_request

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <session-type>prearranged</session-type>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:no-such-group@[domain]</mcpttURI></mcptt-request-uri>
      </mcptt-Params></mcpttinfo>
      --part--
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="404">
    <action>
      <ereg regexp="113 " search_in="hdr" header="Warning:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      ACK sip:mcptt@[domain] SIP/2.0
      [last_Via:]
      Max-Forwards: 70
      From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
      To: <sip:mcptt@[domain]>[peer_tag_param]
      Call-ID: call3///[call_id]
      CSeq: 3 ACK
      Content-Length: 0
    ]]>
  </send>

  <!-- A group that the radio has not affiliated to. -->
  <send retrans="500">
    <![CDATA[
      INVITE sip:mcptt@[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
      To: <sip:mcptt@[domain]>
      Call-ID: call4///[call_id]
      CSeq: 4 INVITE
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      [authentication]
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP[local_ip_type] [local_ip]
      s=-
      c=IN IP[media_ip_type] [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 96
      i=speech
      a=rtpmap:96 AMR-WB/16000
      a=rtcp-mux
      m=application [floor_port] udp MCPTT
      a=fmtp:MCPTT mc_queueing;mc_priority=5;mc_granted;mc_implicit_request

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <session-type>prearranged</session-type>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:[group]@[domain]</mcpttURI></mcptt-request-uri>
      </mcptt-Params></mcpttinfo>
      --part--
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="403">
    <action>
      <ereg regexp="120 " search_in="hdr" header="Warning:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      ACK sip:mcptt@[domain] SIP/2.0
      [last_Via:]
      Max-Forwards: 70
      From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
      To: <sip:mcptt@[domain]>[peer_tag_param]
      Call-ID: call4///[call_id]
      CSeq: 4 ACK
      Content-Length: 0
    ]]>
  </send>

  <!-- Affiliate. -->
  <send retrans="500">
    <![CDATA[
      PUBLISH sip:mcptt@[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
      To: <sip:mcptt@[domain]>
      Call-ID: publish///[call_id]
      CSeq: 5 PUBLISH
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

  <!-- Only a codec that the server lacks. -->
  <send retrans="500">
    <![CDATA[
      INVITE sip:mcptt@[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
      To: <sip:mcptt@[domain]>
      Call-ID: call6///[call_id]
      CSeq: 6 INVITE
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
      P-Preferred-Service: urn:urn-7:3gpp-service.ims.icsi.mcptt
      [authentication]
      Content-Type: multipart/mixed;boundary=part
      Content-Length: [len]

      --part
      Content-Type: application/sdp

      v=0
      o=- 1 1 IN IP[local_ip_type] [local_ip]
      s=-
      c=IN IP[media_ip_type] [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP 18
      i=speech
      a=rtpmap:18 G729/8000
      a=rtcp-mux
      m=application [floor_port] udp MCPTT
      a=fmtp:MCPTT mc_queueing;mc_priority=5;mc_granted;mc_implicit_request

      --part
      Content-Type: application/vnd.3gpp.mcptt-info+xml

      <mcpttinfo xmlns="urn:3gpp:ns:mcpttInfo:1.0"><mcptt-Params>
      <session-type>prearranged</session-type>
      <mcptt-request-uri type="Normal"><mcpttURI>sip:[group]@[domain]</mcpttURI></mcptt-request-uri>
      </mcptt-Params></mcpttinfo>
      --part--
    ]]>
  </send>
  <recv response="100" optional="true"/>
  <recv response="488">
    <action>
      <ereg regexp="codec" search_in="hdr" header="Warning:" check_it="true" assign_to="seen"/>
    </action>
  </recv>
  <send>
    <![CDATA[
      ACK sip:mcptt@[domain] SIP/2.0
      [last_Via:]
      Max-Forwards: 70
      From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
      To: <sip:mcptt@[domain]>[peer_tag_param]
      Call-ID: call6///[call_id]
      CSeq: 6 ACK
      Content-Length: 0
    ]]>
  </send>

  <!-- Sign out. -->
  <send retrans="500">
    <![CDATA[
      REGISTER sip:[domain] SIP/2.0
      Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:[service]@[domain]>;tag=[pid]-[call_number]
      To: <sip:[service]@[domain]>
      Call-ID: register///[call_id]
      CSeq: 7 REGISTER
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";+sip.instance="<urn:sipp:[service]>"
      Expires: 0
      [authentication]
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>

  <Reference variables="seen"/>
</scenario>
