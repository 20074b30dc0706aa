<?xml version="1.0" encoding="UTF-8"?>
<!-- How member.xml answers an invitation, and stays until the call ends. See README.md. -->
<scenario name="MCPTT answer">
  <Global variables="call_ended"/>

  <recv request="INVITE">
    <action>
      <ereg regexp=";gr=.*isfocus" search_in="hdr" header="Contact:" check_it="true" assign_to="seen"/>
      <ereg regexp="Auto" search_in="hdr" header="Answer-Mode:" check_it="true" assign_to="seen"/>
      <ereg regexp="icsi.mcptt" search_in="hdr" header="P-Asserted-Service:" check_it="true" assign_to="seen"/>
      <ereg regexp="session-type.(prearranged.*mcptt-calling-group-id|private)" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="mcptt-calling-user-id" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="m=application [1-9][0-9]* udp MCPTT" search_in="body" check_it="true" assign_to="seen"/>
      <ereg regexp="a=rtpmap:([0-9]+) AMR-WB/16000" search_in="body" check_it="true" assign_to="seen,payload_type"/>
    </action>
  </recv>
  <send retrans="500">
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:];tag=[pid]-[call_number]
      [last_Call-ID:]
      [last_CSeq:]
      [last_Record-Route:]
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 1 IN IP[local_ip_type] [local_ip]
      s=-
      c=IN IP[media_ip_type] [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP [$payload_type]
      i=speech
      a=rtpmap:[$payload_type] AMR-WB/16000
      a=rtcp-mux
      m=application [floor_port] udp MCPTT
      a=fmtp:MCPTT mc_queueing
    ]]>
  </send>
  <recv request="ACK"/>
  <label id="answered"/>
  <recv request="BYE" optional="true" next="ended"/>

  <!-- The call has become an emergency, or has stopped being one. -->
  <recv request="INVITE"/>
  <send retrans="500">
    <![CDATA[
      SIP/2.0 200 OK
      [last_Via:]
      [last_From:]
      [last_To:]
      [last_Call-ID:]
      [last_CSeq:]
      [last_Record-Route:]
      Contact: <sip:[service]@[local_ip]:[local_port];transport=[transport]>;+g.3gpp.mcptt;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt"
      Content-Type: application/sdp
      Content-Length: [len]

      v=0
      o=- 1 1 IN IP[local_ip_type] [local_ip]
      s=-
      c=IN IP[media_ip_type] [media_ip]
      t=0 0
      m=audio [media_port] RTP/AVP [$payload_type]
      i=speech
      a=rtpmap:[$payload_type] AMR-WB/16000
      a=rtcp-mux
      m=application [floor_port] udp MCPTT
      a=fmtp:MCPTT mc_queueing
    ]]>
  </send>
  <recv request="ACK" next="answered"/>

  <label id="ended"/>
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
  <nop>
    <action>
      <assign assign_to="call_ended" value="1"/>
    </action>
  </nop>

  <Reference variables="seen"/>
</scenario>
