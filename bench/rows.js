// The rows that every subject gets, and their model.
import { bool, int, json, labels, model, text } from "../dist/index.js";

export const HOSTS = 200;
export const VMS = 20_000;

export const Host = model("Host", { id: text("pk"), name: text() });

export function vmModel(labelled) {
  return model("VM", {
    id: text("pk"),
    name: text("index"),
    host: text("fk(Host +must +cascade)"),
    cpu: int(),
    memory: int(),
    running: bool(),
    disks: json(),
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

/** A labelled row carries 5 KB of JSON. Each host has 100 VMs. */
export function vm(n, labelled = false) {
  return {
    id: vmId(n),
    name: `name-${(n * 7919) % 1_000_003}`,
    host: hostId(Math.floor(n / 100)),
    cpu: 1 + (n % 8),
    memory: 1024 * (1 + (n % 16)),
    running: n % 3 > 0,
    disks: Array.from({ length: labelled ? 53 : 2 }, (_, disk) => ({
      name: `disk-${disk}`,
      size: 10 + ((n + disk) % 90),
      ...(labelled && { path: `/var/lib/volumes/${vmId(n)}/${disk}/image.qcow2`, shared: false }),
    })),
    ...(labelled && {
      labels: { app: `app-${n % 500}`, tier: n % 2 ? "front" : "back", env: "prod" },
    }),
  };
}

export function* vms(count, labelled = false) {
  for (let n = 0; n < count; n++) yield vm(n, labelled);
}

/** Visits all of 0 to `count` - 1, in an order that jumps about. */
export const scattered = (n, count) => (n * 7919) % count;
