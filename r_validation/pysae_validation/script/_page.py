def page(content):
    return ""
