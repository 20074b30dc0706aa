// Keeps Leaflet's layers in step with the pins and the areas.

import "./policy";

import * as L from "leaflet";

import { kindOfArea, type Area, type Pin, type Point } from "../../state/map";

/** With more pins than this, only those that need attention are named. */
const MAX_NAMED = 60;

/** The same place in the copy of the world that is nearest to a longitude, so that the date line is no edge. */
export function near(longitude: number, [latitude, own]: Point): Point {
  return [latitude, own + 360 * Math.round((longitude - own) / 360)];
}

export function figure({ outline: { circle, polygons } }: Area, longitude: number, options: L.PathOptions = {}) {
  if (circle) return L.circle(near(longitude, [circle[0], circle[1]]), { ...options, radius: circle[2] });
  const shifted = polygons.map((rings) => {
    const first = rings[0]?.[0] ?? [0, 0];
    const shift = near(longitude, first)[1] - first[1];
    return rings.map((ring) => ring.map(([north, east]): Point => [north, east + shift]));
  });
  return L.polygon(shifted, options);
}

export function boundsOf(area: Area, longitude: number): L.LatLngBounds {
  const shape = figure(area, longitude);
  return shape instanceof L.Circle ? shape.getLatLng().toBounds(2 * shape.getRadius()) : shape.getBounds();
}

export function drawAreas(layer: L.LayerGroup, areas: Area[], longitude: number): void {
  layer.clearLayers();
  for (const area of areas) {
    const kind = kindOfArea(area);
    const shape = figure(area, longitude, { className: `zone is-${kind}`, interactive: false }).addTo(layer);
    const bounds = boundsOf(area, longitude);
    const top = shape instanceof L.Circle ? L.latLng(bounds.getNorth(), bounds.getCenter().lng) : shape.getCenter();
    const name = kind === "hazard" ? `Hazard: ${area.name}` : area.name;
    const icon = L.divIcon({ html: text(name), className: `zone-name is-${kind}`, iconSize: [0, 0] });
    L.marker(top, { icon, interactive: false, keyboard: false, zIndexOffset: -1000 }).addTo(layer);
  }
}

export class Pins {
  private readonly markers = new Map<string, { marker: L.Marker; look: string }>();

  constructor(
    private readonly map: L.Map,
    private readonly onClick: (key: string) => void,
  ) {}

  show(pins: Pin[]): void {
    const [longitude, gone] = [this.map.getCenter().lng, new Set(this.markers.keys())];
    for (const pin of pins) {
      const [at, isUrgent] = [near(longitude, pin.at), pin.state !== "idle" && pin.state !== "stale"];
      const words = { alert: " · alert", hazard: " · hazard", talking: " · talking", stale: " · stale", idle: "" }[
        pin.state
      ];
      const label = isUrgent || pins.length <= MAX_NAMED ? pin.name + words : "";
      const entry = this.markers.get(pin.key) ?? this.add(pin.key, at);
      gone.delete(pin.key);
      if (!entry.marker.getLatLng().equals(at)) entry.marker.setLatLng(at);
      if (entry.look === pin.state + label) continue;
      entry.look = pin.state + label;
      entry.marker.setIcon(L.divIcon({ html: text(label), className: `pin is-${pin.state}`, iconSize: [14, 14] }));
      entry.marker.setZIndexOffset(isUrgent ? 1000 : 0);
    }
    for (const key of gone) {
      this.markers.get(key)?.marker.remove();
      this.markers.delete(key);
    }
  }

  /** The list beside the map has the same radios for the keyboard. */
  private add(key: string, at: Point) {
    const marker = L.marker(at, { icon: L.divIcon({ html: text("") }), keyboard: false }).addTo(this.map);
    marker.on("click", () => this.onClick(key));
    const entry = { marker, look: "" };
    this.markers.set(key, entry);
    return entry;
  }
}

function text(content: string): HTMLElement {
  return Object.assign(document.createElement("span"), { textContent: content });
}
