/* A GStreamer plugin of stand-ins for hardware: software elements under the hardware's names.
 *
 * The file `stand-ins` in the working folder says how each behaves, as in
 * "v4l2h264enc=works mpph264enc=crashes@0":
 *   works       as the software does
 *   fails@N     posts an error at the first frame of the process's Nth run of it, from 0
 *   crashes@N   aborts there
 *   smears      turns the picture's last rows green
 * One that is not named will not start, like a driver with no device. Each run is logged to the
 * file `runs`.
 */
#include <gst/gst.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define PACKAGE "vedge"

typedef struct {
    const char *name, *klass, *sink, *src, *inside;
} Role;

#define RAW "video/x-raw"
#define H264 "video/x-h264,stream-format=byte-stream,alignment=au"
/* Its parameter sets change with its bit rate, as those of some drivers do. */
#define ENCODER "x264enc name=codec speed-preset=ultrafast threads=1 option-string=level=40:nal-hrd=vbr"

static const Role ROLES[] = {
    {"v4l2h264enc", "Codec/Encoder/Video/Hardware", RAW, H264, ENCODER},
    {"mpph264enc", "Codec/Encoder/Video/Hardware", RAW, H264, ENCODER},
    {"v4l2h264dec", "Codec/Decoder/Video/Hardware", H264, RAW, "avdec_h264 max-threads=1 ! videoconvert ! capsfilter caps=video/x-raw,format=NV12"},
    {"v4l2convert", "Filter/Converter/Video/Scaler", RAW, RAW, "videoscale"},
};

typedef struct {
    GstBinClass bin;
    const Role *role;
    gint runs;
} StandInClass;

static GstElementClass *parent;

static StandInClass *class_of(gpointer self) { return (StandInClass *)G_OBJECT_GET_CLASS(self); }

static const char *behaviour(gpointer self) {
    static char *all;
    if (!all)
        g_file_get_contents("stand-ins", &all, NULL, NULL);
    const char *name = class_of(self)->role->name, *found = strstr(all, name);
    return found ? found + strlen(name) + 1 : NULL;
}

static GstPadProbeReturn at_first_frame(GstPad *pad, GstPadProbeInfo *info, gpointer self) {
    int run = g_atomic_int_add(&class_of(self)->runs, 1), fatal;
    FILE *log = fopen("runs", "a");
    fprintf(log, "%s\n", class_of(self)->role->name);
    fclose(log);
    if (sscanf(behaviour(self), "crashes@%d", &fatal) == 1 && run == fatal)
        abort();
    if (sscanf(behaviour(self), "fails@%d", &fatal) == 1 && run == fatal)
        GST_ELEMENT_ERROR(self, RESOURCE, FAILED, ("the device fell off the bus"), (NULL));
    return GST_PAD_PROBE_REMOVE;
}

static GstPadProbeReturn smear(GstPad *pad, GstPadProbeInfo *info, gpointer self) {
    GstBuffer *frame = info->data = gst_buffer_make_writable(info->data);
    gsize size = gst_buffer_get_size(frame);
    gst_buffer_memset(frame, size - size / 100, 0, size / 100);
    return GST_PAD_PROBE_OK;
}

static GstStateChangeReturn change_state(GstElement *self, GstStateChange change) {
    if (change == GST_STATE_CHANGE_NULL_TO_READY && !behaviour(self)) {
        GST_ELEMENT_ERROR(self, RESOURCE, NOT_FOUND, ("there is no device"), (NULL));
        return GST_STATE_CHANGE_FAILURE;
    }
    return parent->change_state(self, change);
}

static void set_property(GObject *self, guint id, const GValue *value, GParamSpec *spec) {
    gint bits = 0;
    if (G_VALUE_HOLDS_UINT(value))
        bits = g_value_get_uint(value);
    else
        gst_structure_get_int(gst_value_get_structure(value), "video_bitrate", &bits);
    g_autoptr(GstElement) codec = gst_bin_get_by_name(GST_BIN(self), "codec");
    g_object_set(codec, "bitrate", bits / 1000, NULL);
}

static void class_init(gpointer klass, gpointer data) {
    const Role *role = ((StandInClass *)klass)->role = data;
    GstElementClass *element = klass;
    parent = g_type_class_peek_parent(klass);
    element->change_state = change_state;
    G_OBJECT_CLASS(klass)->set_property = set_property;
    g_object_class_install_property(klass, 1, g_param_spec_uint("bps", "", "", 0, G_MAXUINT, 0, G_PARAM_WRITABLE));
    g_object_class_install_property(klass, 2, g_param_spec_boxed("extra-controls", "", "", GST_TYPE_STRUCTURE, G_PARAM_WRITABLE));
    gst_element_class_set_static_metadata(element, role->name, role->klass, "A stand-in", "vedge");
    gst_element_class_add_pad_template(element, gst_pad_template_new("sink", GST_PAD_SINK, GST_PAD_ALWAYS, gst_caps_from_string(role->sink)));
    gst_element_class_add_pad_template(element, gst_pad_template_new("src", GST_PAD_SRC, GST_PAD_ALWAYS, gst_caps_from_string(role->src)));
}

static void init(GTypeInstance *self, gpointer klass) {
    GstElement *inside = gst_parse_bin_from_description(((StandInClass *)klass)->role->inside, TRUE, NULL);
    gst_bin_add(GST_BIN(self), inside);
    g_autoptr(GstPad) sink = gst_element_get_static_pad(inside, "sink");
    g_autoptr(GstPad) src = gst_element_get_static_pad(inside, "src");
    gst_element_add_pad(GST_ELEMENT(self), gst_ghost_pad_new("sink", sink));
    gst_element_add_pad(GST_ELEMENT(self), gst_ghost_pad_new("src", src));
    gst_pad_add_probe(sink, GST_PAD_PROBE_TYPE_BUFFER, at_first_frame, self, NULL);
    if (behaviour(self) && g_str_has_prefix(behaviour(self), "smears"))
        gst_pad_add_probe(sink, GST_PAD_PROBE_TYPE_BUFFER, smear, self, NULL);
}

static gboolean plugin_init(GstPlugin *plugin) {
    for (const Role *role = ROLES; role < ROLES + G_N_ELEMENTS(ROLES); role++) {
        GTypeInfo info = {.class_size = sizeof(StandInClass), .class_init = class_init, .class_data = role,
                          .instance_size = sizeof(GstBin), .instance_init = init};
        gst_element_register(plugin, role->name, GST_RANK_NONE, g_type_register_static(GST_TYPE_BIN, role->name, &info, 0));
    }
    return TRUE;
}

GST_PLUGIN_DEFINE(GST_VERSION_MAJOR, GST_VERSION_MINOR, standins, "Stand-ins for hardware", plugin_init, "1",
                  GST_LICENSE_UNKNOWN, "vedge", "vedge")
