/** The fields that name a member of each list that Kubernetes merges. Other lists are owned whole. */
const MERGE_KEYS = {
  conditions: ["type"],
  containers: ["name"],
  env: ["name"],
  ownerReferences: ["uid"],
  podIPs: ["ip"],
  ports: ["containerPort", "protocol"],
  volumeMounts: ["mountPath"],
  volumes: ["name"],
};

/** An entry of `metadata.managedFields`, by which `manager` owns all that is in `owned`. */
export function managedFields(manager, time, owned) {
  const fieldsV1 = fieldSet(owned, undefined, {});
  return { manager, operation: "Update", apiVersion: "v1", time, fieldsType: "FieldsV1", fieldsV1 };
}

function fieldSet(value, name, set = { ".": {} }) {
  if (typeof value !== "object" || value === null) return {};
  if (!Array.isArray(value)) {
    for (const key in value) set[`f:${key}`] = fieldSet(value[key], key);
    return set;
  }
  if (!MERGE_KEYS[name]) return {};
  for (const member of value)
    set[`k:${JSON.stringify(member, MERGE_KEYS[name])}`] = fieldSet(member);
  return set;
}
