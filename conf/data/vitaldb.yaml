name: vitaldb
agent: ${oc.select:label.agent,any} # take the cases that were maintained with this agent and no other
