// The rows that every subject gets, and their model.
import { bool, int, json, labels, model, text } from "../dist/index.js";
import { scaled } from "./measure.js";
import { pod } from "./pods.js";

export const VMS = scaled(20_000);
export const HOSTS = VMS / 100;

export const Host = model("Host", { id: text("pk"), name: text() });

/** The name of a row's JSON field. */
export const documentOf = (large) => (large ? "pod" : "disks");

export function vmModel(large, labelled = large) {
  return model("VM", {
    id: text("pk"),
    name: text("index"),
    host: text("fk(Host +must +cascade)"),
    cpu: int(),
    memory: int(),
    running: bool(),
    [documentOf(large)]: large ? json("d1") : json(),
    revision: int("incremented"),
    ...(labelled && { labels: labels() }),
  });
}

const key = (prefix, n) => `${prefix}-${String(n).padStart(7, "0")}`;
export const hostId = (n) => key("host", n);
export const vmId = (n) => key("vm", n);

export function hosts(count = HOSTS) {
  return Array.from({ length: count }, (_, n) => ({ id: hostId(n), name: `rack-${n}` }));
}

/** A large row holds that version of a Pod, and its labels. Each host has 100 VMs. */
export function vm(n, large = false, version = 1) {
  return {
    id: vmId(n),
    name: `name-${(n * 7919) % 1_000_003}`,
    host: hostId(Math.floor(n / 100)),
    cpu: 1 + (n % 8),
    memory: 1024 * (1 + (n % 16)),
    running: n % 3 > 0,
    ...(large ? withLabels(pod(n, version)) : { disks: [disk(n, 0), disk(n, 1)] }),
  };
}

const withLabels = (pod) => ({ pod, labels: { ...pod.metadata.labels } });
const disk = (n, index) => ({ name: `disk-${index}`, size: 10 + ((n + index) % 90) });

export function* vms(count, large = false, version = 1) {
  for (let n = 0; n < count; n++) yield vm(n, large, version);
}

/** Visits all of 0 to `count` - 1, in an order that jumps about. */
export const scattered = (n, count) => (n * 7919) % count;
