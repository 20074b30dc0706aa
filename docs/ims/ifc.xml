<?xml version="1.0" encoding="UTF-8"?>
<!-- A service profile with the initial filter criteria for Talkburst (TS 29.228 annex B). See ../ims.md. -->
<ServiceProfile>
  <PublicIdentity>
    <Identity>sip:engine-1@ims.example.org</Identity>
  </PublicIdentity>

  <!-- Every REGISTER, with the radio's own request in its body. -->
  <InitialFilterCriteria>
    <Priority>10</Priority>
    <TriggerPoint>
      <ConditionTypeCNF>1</ConditionTypeCNF>
      <SPT>
        <ConditionNegated>0</ConditionNegated>
        <Group>0</Group>
        <Method>REGISTER</Method>
      </SPT>
    </TriggerPoint>
    <ApplicationServer>
      <ServerName>sip:talkburst.example.org:5060</ServerName>
      <!-- The registration goes on if Talkburst does not answer. -->
      <DefaultHandling>0</DefaultHandling>
      <Extension>
        <IncludeRegisterRequest/>
      </Extension>
    </ApplicationServer>
  </InitialFilterCriteria>

  <!-- Every MCPTT request that the user originates. -->
  <InitialFilterCriteria>
    <Priority>20</Priority>
    <TriggerPoint>
      <ConditionTypeCNF>1</ConditionTypeCNF>
      <SPT>
        <ConditionNegated>0</ConditionNegated>
        <Group>0</Group>
        <SessionCase>0</SessionCase>
      </SPT>
      <SPT>
        <ConditionNegated>0</ConditionNegated>
        <Group>1</Group>
        <SIPHeader>
          <Header>P-Asserted-Service</Header>
          <Content>.*urn:urn-7:3gpp-service\.ims\.icsi\.mcptt.*</Content>
        </SIPHeader>
      </SPT>
    </TriggerPoint>
    <ApplicationServer>
      <ServerName>sip:talkburst.example.org:5060</ServerName>
      <!-- The request fails if Talkburst does not answer. -->
      <DefaultHandling>1</DefaultHandling>
    </ApplicationServer>
  </InitialFilterCriteria>
</ServiceProfile>
