<?xml version="1.0" encoding="UTF-8"?>
<!-- One digest REGISTER for each user in the injection file. -->
<scenario name="REGISTER">
  <send retrans="500">
    <![CDATA[
      REGISTER sip:example.org SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:[field0]@example.org>;tag=[call_number]
      To: <sip:[field0]@example.org>
      Call-ID: [call_id]
      CSeq: 1 REGISTER
      Contact: <sip:[field0]@[local_ip]:[local_port]>;+g.3gpp.mcptt
      Expires: 3600
      Content-Length: 0
    ]]>
  </send>
  <recv response="401" auth="true"/>
  <send retrans="500">
    <![CDATA[
      REGISTER sip:example.org SIP/2.0
      Via: SIP/2.0/UDP [local_ip]:[local_port];branch=[branch];rport
      Max-Forwards: 70
      From: <sip:[field0]@example.org>;tag=[call_number]
      To: <sip:[field0]@example.org>
      Call-ID: [call_id]
      CSeq: 2 REGISTER
      Contact: <sip:[field0]@[local_ip]:[local_port]>;+g.3gpp.mcptt
      Expires: 3600
      [field1]
      Content-Length: 0
    ]]>
  </send>
  <recv response="200"/>
</scenario>
